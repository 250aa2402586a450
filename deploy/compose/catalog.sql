-- Runs once, when PostgreSQL's volume is new. cpod owns its database and is no superuser.
\getenv password PGPASSWORD
CREATE ROLE cpod LOGIN PASSWORD :'password';
CREATE DATABASE cpod OWNER cpod;
REVOKE ALL ON DATABASE cpod FROM PUBLIC;
