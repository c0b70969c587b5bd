"""Named columns of numbers from users' files, however those were saved."""
