"""Tables read from files and from other libraries, and tables written to files."""
