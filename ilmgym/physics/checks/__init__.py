"""Security checks, each of which can constrain any dispatch market."""
