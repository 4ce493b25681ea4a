CREATE TABLE IF NOT EXISTS "polling_sample_efaa9d1b219317_migrations" (
  migration_id integer PRIMARY KEY NOT NULL,
  created_at datetime NOT NULL DEFAULT current_timestamp,
  name VARCHAR(255) NOT NULL
);

CREATE TABLE "polling_sample_efaa9d1b219317_names" (
  number INTEGER PRIMARY KEY AUTOINCREMENT,
  id TEXT NOT NULL UNIQUE,
  name TEXT NOT NULL,
  paused INTEGER NOT NULL DEFAULT 0,
  pause_round INTEGER NOT NULL DEFAULT 0,
  requests DOUBLE PRECISION NOT NULL DEFAULT 0,
  seen_at DOUBLE PRECISION NOT NULL
);

CREATE TABLE "polling_sample_efaa9d1b219317_tasks" (
  name INTEGER NOT NULL,
  id TEXT NOT NULL,
  long_key TEXT,
  owner TEXT,
  term INTEGER NOT NULL DEFAULT 0,
  free_since DOUBLE PRECISION,
  wanted INTEGER NOT NULL DEFAULT 0,
  paused INTEGER NOT NULL DEFAULT 0,
  pause_round INTEGER NOT NULL DEFAULT -1,
  requests DOUBLE PRECISION NOT NULL DEFAULT 0,
  served DOUBLE PRECISION NOT NULL,
  revision DOUBLE PRECISION NOT NULL DEFAULT 0,
  seen DOUBLE PRECISION NOT NULL DEFAULT 0,
  running INTEGER NOT NULL DEFAULT 0,
  crashes INTEGER NOT NULL DEFAULT 0,
  held_until DOUBLE PRECISION,
  runs DOUBLE PRECISION NOT NULL DEFAULT 0,
  failures DOUBLE PRECISION NOT NULL DEFAULT 0,
  last_success_at DOUBLE PRECISION,
  ended_at DOUBLE PRECISION,
  succeeded INTEGER NOT NULL DEFAULT 0,
  next_run_at DOUBLE PRECISION,
  for_match DOUBLE PRECISION,
  schedule TEXT,
  PRIMARY KEY (name, id)
);

CREATE INDEX "polling_sample_efaa9d1b219317_free" ON "polling_sample_efaa9d1b219317_tasks" (free_since) WHERE free_since IS NOT NULL;

CREATE INDEX "polling_sample_efaa9d1b219317_news" ON "polling_sample_efaa9d1b219317_tasks" (owner) WHERE revision > seen;

CREATE TABLE "polling_sample_efaa9d1b219317_leases" (
  id TEXT PRIMARY KEY,
  replica TEXT NOT NULL,
  expires_at DOUBLE PRECISION NOT NULL,
  revoked INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE "polling_sample_efaa9d1b219317_values" (id TEXT PRIMARY KEY,
  long_key TEXT,
  value TEXT NOT NULL);

CREATE TABLE "polling_sample_efaa9d1b219317_imported" (id TEXT PRIMARY KEY,
  value TEXT NOT NULL);

INSERT INTO "polling_sample_efaa9d1b219317_migrations" (migration_id, name)
VALUES (1, 'create_tables');

INSERT INTO "polling_sample_efaa9d1b219317_names" (number, id, name, paused, pause_round, requests, seen_at)
VALUES (1, '"tenants"', '"tenants"', 0, 0, 0, 1797911139647);

INSERT INTO "polling_sample_efaa9d1b219317_names" (number, id, name, paused, pause_round, requests, seen_at)
VALUES (2, '"nightly"', '"nightly"', 1, 1, 0, 1797911139687);

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule)
VALUES (2, '', NULL, NULL, 1, 1797911141725, 0, 0, -1, 0, 0, 0, 0, 0, 0, NULL, 0, 0, NULL, NULL, 0, 1797994800000, NULL, '25f212019d60');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule)
VALUES (1, '"\u00e9"', NULL, NULL, 1, 1797911141725, 0, 0, -1, 0, 0, 0, 0, 0, 0, NULL, 1, 0, 1797911139738, 1797911139739, 1, 4951511139740, NULL, '969b6e911963');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule)
VALUES (1, '"paused"', NULL, NULL, 1, 1797911141725, 0, 1, 0, 0, 0, 1, 0, 0, 0, NULL, 1, 0, 1797911139742, 1797911139742, 1, 4951511139742, NULL, '969b6e911963');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule)
VALUES (1, '7', NULL, NULL, 1, 1797911141725, 0, 0, -1, 1, 0, 1, 0, 0, 0, NULL, 1, 0, 1797911139742, 1797911139742, 1, 4951511139742, NULL, '969b6e911963');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule)
VALUES (1, 'sha256:b8955672c183e0e1162f9bb62683332bc0ec4f199658600c5152e74e1f0d2af9', '"\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9\u00e9"', NULL, 1, 1797911141725, 0, 0, -1, 0, 0, 0, 0, 0, 0, NULL, 1, 0, 1797911139742, 1797911139742, 1, 4951511139742, NULL, '969b6e911963');

INSERT INTO "polling_sample_efaa9d1b219317_leases" (id, replica, expires_at, revoked)
VALUES ('89a18f5bd9d598ad', 'web-1/4711/3fa9c2d1', 0, 1);

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-7.spare"', NULL, '"{\"version\":1,\"position\":41}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-_e9_.spare"', NULL, '"{\"version\":1,\"position\":41}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-_e9__e9__e9__e9__e9__e9_.spare"', NULL, '"{\"version\":1,\"position\":41}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-paused.spare"', NULL, '"{\"version\":1,\"position\":41}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-7"', NULL, '"{\"version\":1,\"position\":42}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-_e9_"', NULL, '"{\"version\":1,\"position\":42}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-_e9__e9__e9__e9__e9__e9_"', NULL, '"{\"version\":1,\"position\":42}"');

INSERT INTO "polling_sample_efaa9d1b219317_values" (id, long_key, value)
VALUES ('"effect-polling-cursor-paused"', NULL, '"{\"version\":1,\"position\":42}"');
