"""What each device may export and import on its own: `study` holds each limit at its worst `corners`, which `screening`
finds. `uncertainty` says what varies."""
