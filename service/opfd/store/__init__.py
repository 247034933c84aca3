"""Jobs and networks in SQLite or PostgreSQL. Queries are plain functions of a connection; `Database` runs them."""
