"""The batched AC power flow."""
