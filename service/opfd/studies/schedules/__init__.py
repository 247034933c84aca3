"""All periods of a horizon in one problem: `periods` poses it, `study` solves it, `trouble` follows a failure."""
