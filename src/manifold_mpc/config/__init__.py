"""Reading and validating the configuration, one module a section."""
