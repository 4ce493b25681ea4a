-- What release 0.4.0 adds on PostgreSQL, on top of the other two samples.
-- `requestsSample.system.test.ts` says what it must mean.
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN progress TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN missed DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN missed_at DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN paused_at DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_names" ADD COLUMN paused_at DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_names" ADD COLUMN gone_before DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN listed_names TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN stalled TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN folds INTEGER;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN claimed_up_to DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN heard_pauses TEXT;
CREATE INDEX "polling_sample_efaa9d1b219317_held" ON "polling_sample_efaa9d1b219317_tasks" (name) WHERE free_since IS NULL;
CREATE TABLE "polling_sample_efaa9d1b219317_requests" (
  name INTEGER NOT NULL,
  key TEXT COLLATE "C" NOT NULL,
  given_at BIGINT NOT NULL,
  id TEXT NOT NULL,
  command TEXT NOT NULL,
  run_for TEXT,
  PRIMARY KEY (name, key, given_at, id)
);

INSERT INTO "polling_sample_efaa9d1b219317_names" (number, id, name, paused, pause_round, requests, seen_at, paused_at, gone_before)
VALUES (5, '"job"', '"job"', 0, 0, 1797164396576, 1797164394762, NULL, 1797164392176),
  (6, '"other"', '"other"', 0, 0, 0, 1797164394762, NULL, NULL),
  (7, '"heard"', '"heard"', 1, 1, 0, 1797164394762, 1797164396328556, NULL),
  (8, '"unheard"', '"unheard"', 1, 2, 0, 1797164394762, 1797164396328556, NULL);

INSERT INTO "polling_sample_efaa9d1b219317_leases" (id, replica, expires_at, revoked, renewed_at, listed_names, stalled, folds, claimed_up_to, heard_pauses)
VALUES ('82f576cffdfc594b', 'web-2/20476/b96c248a', 4951764400878, 0, 1797164397878, ' 6 7 8 ', E'\n6 "stalled"\n', 1, 1797164395678, ' 7:1 8:1 ');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, owner, term, free_since, paused, pause_round, served, runs, ended_at, succeeded, next_run_at, schedule, noted_term, run_for, paused_at, missed, missed_at)
VALUES (5, '"asked"', NULL, 1, 1797164397000, 0, -1, 1797164396576, 2, 1797164396628, 1, 4951764396627, 'df6dfa56ccbb', 1, NULL, NULL, 3, 1797160400000),
  (5, '"gone"', NULL, 1, 1797164300000, 0, -1, 0, 1, 1798164290000, 1, 4951764290000, 'df6dfa56ccbb', 1, NULL, NULL, NULL, NULL),
  (5, '"held"', NULL, 1, 1797164397000, 1, 0, 1797164396576, 2, 1797164396629, 1, 4951764396629, 'df6dfa56ccbb', 1, '[1@acea633f_1797164396320654]', 1797164396328556, NULL, NULL),
  (5, '"paused"', NULL, 1, 1797164397000, 0, -1, 1797164396576, 2, 1797164396629, 1, 4951764396629, 'df6dfa56ccbb', 1, NULL, NULL, NULL, NULL),
  (6, '"left"', NULL, 1, 1797164300000, 0, -1, 0, 1, 1798164290000, 1, 4951764290000, 'df6dfa56ccbb', 1, NULL, NULL, NULL, NULL),
  (6, '"stalled"', '82f576cffdfc594b', 1, NULL, 0, -1, 0, 1, 1798164290000, 1, 1797164300000, 'df6dfa56ccbb', 1, NULL, NULL, NULL, NULL),
  (7, '', '82f576cffdfc594b', 1, NULL, 0, -1, 0, 1, 1798164290000, 1, 4951764290000, 'df6dfa56ccbb', 1, NULL, NULL, NULL, NULL),
  (8, '', '82f576cffdfc594b', 1, NULL, 0, -1, 0, 1, 1798164290000, 1, 4951764290000, 'df6dfa56ccbb', 1, NULL, NULL, NULL, NULL);

INSERT INTO "polling_sample_efaa9d1b219317_requests" (name, key, given_at, id, command, run_for)
VALUES (5, '"held"', 1797164398070412, '95e9f731', 'runFor', '[2@19368cba_1797164398070412]'),
  (5, '"paused"', 1797164398076102, '6e9137ac', 'pause', NULL),
  (5, '"asked"', 1797164398080317, '589f24d0', 'runNow', NULL),
  (6, '*', 1797164398090527, '01e96b53', 'resume', NULL);
