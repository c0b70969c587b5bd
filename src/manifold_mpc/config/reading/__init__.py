"""From YAML files to one document, with the line of every key."""
