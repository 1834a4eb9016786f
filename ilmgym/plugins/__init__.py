"""The hooks through which markets, networks, checks and policies are registered."""
