"""The local problem against an opponent: min over u of max over d."""
