"""The release, as files and `bellmin --version` state it."""

VERSION = "0.1.0"
