"""The former path of `ilmgym.envs.reserve`."""
