ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN noted_term INTEGER;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN serving DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN next_match DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN failures_in_row DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN watched_since DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN running_since DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN trouble_at DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN trouble_kind INTEGER;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN trouble TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN dropped INTEGER;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN run_for TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN words TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN last_run TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN last_failure TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN failed_at DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_tasks" ADD COLUMN recent TEXT;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN renewed_at DOUBLE PRECISION;
ALTER TABLE "polling_sample_efaa9d1b219317_leases" ADD COLUMN backend INTEGER;

INSERT INTO "polling_sample_efaa9d1b219317_names" (number, id, name, paused, pause_round, requests, seen_at)
VALUES (3, '"report"', '"report"', 0, 0, 0, 1798106050609);

INSERT INTO "polling_sample_efaa9d1b219317_names" (number, id, name, paused, pause_round, requests, seen_at)
VALUES (4, '"feeds"', '"feeds"', 0, 0, 0, 1798106050624);

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule, noted_term, serving, next_match, failures_in_row, watched_since, running_since, trouble_at, trouble_kind, trouble, dropped, run_for, words, last_run, last_failure, failed_at, recent)
VALUES (3, '', NULL, NULL, 1, 1798106051642, 0, 0, -1, 0, 0, 1798106051687, 0, 0, 0, NULL, 1, 0, 1798106050641, 1798106050641, 1, 4951706050641, NULL, 'df6dfa56ccbb', 1, 0, -1, 0, 1798106050617, NULL, NULL, NULL, NULL, 0, '[1797900000000@e68a2808]', '"every 36500d"', '[1,1798106050620,1798106050638,3,"success","schedule","web-1/29447/c944c365"]', NULL, NULL, '[[1,1798106050620,1798106050638,3,"success","schedule","web-1/29447/c944c365"]]');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule, noted_term, serving, next_match, failures_in_row, watched_since, running_since, trouble_at, trouble_kind, trouble, dropped, run_for, words, last_run, last_failure, failed_at, recent)
VALUES (4, '"\u00e9"', NULL, NULL, 1, 1798106051642, 0, 0, -1, 0, 0, 0, 0, 0, 0, NULL, 3, 3, NULL, 1798106050682, 0, NULL, NULL, '47714fb15f09', 1, 0, -1, 3, 1798106050630, NULL, 0, 3, '"Polling ended because it gave up on a failure."', 0, NULL, '"every 36500d, with backoff, unless it gives up"', '[1,1798106050675,1798106050680,0,"failure","retry","web-1/29447/c944c365","Error: \u00e9 is down"]', '[1,1798106050675,1798106050680,0,"failure","retry","web-1/29447/c944c365","Error: \u00e9 is down"]', 1798106050680, '[[1,1798106050675,1798106050680,0,"failure","retry","web-1/29447/c944c365","Error: \u00e9 is down"],[1,1798106050658,1798106050664,0,"failure","retry","web-1/29447/c944c365","Error: \u00e9 is down"],[1,1798106050631,1798106050642,0,"failure","schedule","web-1/29447/c944c365","Error: \u00e9 is down"]]');

INSERT INTO "polling_sample_efaa9d1b219317_tasks" (name, id, long_key, owner, term, free_since, wanted, paused, pause_round, requests, served, revision, seen, running, crashes, held_until, runs, failures, last_success_at, ended_at, succeeded, next_run_at, for_match, schedule, noted_term, serving, next_match, failures_in_row, watched_since, running_since, trouble_at, trouble_kind, trouble, dropped, run_for, words, last_run, last_failure, failed_at, recent)
VALUES (4, '7', NULL, NULL, 1, 1798106051642, 0, 0, -1, 0, 0, 0, 0, 0, 0, NULL, 1, 0, 1798106050652, 1798106050653, 1, 4951706050652, NULL, '47714fb15f09', 1, 0, -1, 0, 1798106050630, NULL, NULL, NULL, NULL, 0, NULL, '"every 36500d, with backoff, unless it gives up"', '[1,1798106050632,1798106050651,1,"success","schedule","web-1/29447/c944c365"]', NULL, NULL, NULL);
