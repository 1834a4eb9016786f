"""The reserve market of Wu (2008, sections 3.2 and 3.3): four products at uniform prices."""
