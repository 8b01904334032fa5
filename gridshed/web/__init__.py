"""The operator page: a server that watches the daemons, and the files that a browser runs."""
