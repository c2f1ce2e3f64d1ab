"""The tables of the service's SQLite file. A new file takes the same steps as an old one, from the first."""

FILE, MODELS, HISTORY = "service.sqlite", "models", "history"  # in the state folder
EARLIER_STATE = "before-change"  # a backup in it, from when the models start afresh until there are new ones
GIVEN = "given-"  # begins the name of a model that the user gave, which lies elsewhere

# By the `user_version` that each leads to. The snapshots of version 1 are upgraded as they are read.
STEPS = {
    1: """
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE entities (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT UNIQUE, labels TEXT, model TEXT, member TEXT, warm_from INTEGER,
    next_row INTEGER, last REAL, clock REAL, highest_clock REAL, heard_at REAL, ratio REAL, silence_limit REAL,
    fit_at INTEGER
);
CREATE TABLE learnt_series (entity INTEGER PRIMARY KEY REFERENCES entities ON DELETE CASCADE, keys TEXT);
CREATE TABLE snapshots (
    entity INTEGER PRIMARY KEY REFERENCES entities ON DELETE CASCADE, identity TEXT, next_row INTEGER, arrays BLOB
);
CREATE TABLE layouts (
    id INTEGER PRIMARY KEY AUTOINCREMENT, entity INTEGER REFERENCES entities ON DELETE CASCADE, text TEXT
);
CREATE INDEX layouts_of ON layouts (entity);
CREATE TABLE rows (
    entity INTEGER REFERENCES entities ON DELETE CASCADE, number INTEGER, at REAL, seconds REAL, columns INTEGER,
    readings BLOB, texts TEXT, layout INTEGER, score REAL, threshold REAL, is_anomaly INTEGER, conditions TEXT,
    detail BLOB, UNIQUE (entity, number)
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, entity TEXT, labels TEXT, kind TEXT, start REAL, last REAL, first_row INTEGER,
    last_row INTEGER, opened_at REAL, closed_at REAL, severity REAL, channels TEXT, shares TEXT, reason TEXT,
    lasted TEXT, tally TEXT, explained_at INTEGER, announced INTEGER
);
CREATE INDEX events_of ON events (entity);
CREATE INDEX events_by_end ON events (closed_at);
CREATE TABLE outbox (
    event INTEGER REFERENCES events ON DELETE CASCADE, target TEXT, held_until REAL, PRIMARY KEY (event, target)
);
""",
    3: "ALTER TABLE events ADD COLUMN direction TEXT;",
    4: """
ALTER TABLE entities ADD COLUMN fitted_at REAL;
ALTER TABLE entities ADD COLUMN has_ended INTEGER DEFAULT 0;
ALTER TABLE entities ADD COLUMN unread_until REAL DEFAULT 0;
ALTER TABLE entities ADD COLUMN accepted TEXT DEFAULT '{}';
ALTER TABLE entities ADD COLUMN followed TEXT DEFAULT '{}';
UPDATE entities SET fitted_at = (SELECT value FROM notes WHERE name = 'refitted_at') WHERE model IS NOT NULL;
ALTER TABLE events ADD COLUMN verdict TEXT;
ALTER TABLE events ADD COLUMN incident INTEGER;
ALTER TABLE events ADD COLUMN alert_labels TEXT DEFAULT '{}';
CREATE INDEX events_by_start ON events (start);
ALTER TABLE outbox ADD COLUMN ended_at REAL;
""",
}
VERSION = max(STEPS)
