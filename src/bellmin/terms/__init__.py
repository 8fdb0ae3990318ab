"""A problem's terms, one file each. `term` says what a term gives, and `every` lists them."""
