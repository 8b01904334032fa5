"""The site file: its schema, table by table, and how it is read and changed."""
