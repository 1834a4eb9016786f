"""Networks, power flow and security checks. No money, no learning."""
