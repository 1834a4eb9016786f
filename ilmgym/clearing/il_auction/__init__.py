"""The interruptible-load auction of Tuan, Bhattacharya and Daalder (2005)."""
