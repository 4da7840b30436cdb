"""Starting the ranks of a command, and watching them."""
