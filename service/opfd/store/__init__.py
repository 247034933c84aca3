"""The database of jobs and networks, in SQLite or PostgreSQL.

Each query is a plain function that takes a connection, and `Database` runs it.
"""
