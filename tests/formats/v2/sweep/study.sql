BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('v3.2.0.a');
CREATE TABLE studies (
	study_id INTEGER NOT NULL, 
	study_name VARCHAR(512) NOT NULL, 
	PRIMARY KEY (study_id)
);
INSERT INTO "studies" VALUES(1,'e_and_tau-4b5b63e1');
CREATE TABLE study_directions (
	study_direction_id INTEGER NOT NULL, 
	direction VARCHAR(8) NOT NULL, 
	study_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	PRIMARY KEY (study_direction_id), 
	UNIQUE (study_id, objective), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_directions" VALUES(1,'MINIMIZE',1,0);
CREATE TABLE study_system_attributes (
	study_system_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_system_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
CREATE TABLE study_user_attributes (
	study_user_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_user_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_user_attributes" VALUES(1,1,'version','1');
CREATE TABLE trial_heartbeats (
	trial_heartbeat_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	heartbeat DATETIME NOT NULL, 
	PRIMARY KEY (trial_heartbeat_id), 
	UNIQUE (trial_id), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_intermediate_values (
	trial_intermediate_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	intermediate_value FLOAT, 
	intermediate_value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_intermediate_value_id), 
	UNIQUE (trial_id, step), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_intermediate_values" VALUES(1,1,0,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(2,1,1,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(3,1,2,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(4,1,3,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(5,2,0,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(6,2,1,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(7,2,2,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(8,2,3,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(9,3,0,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(10,3,1,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(11,3,2,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(12,3,3,1.07142857142857135239e+01,'FINITE');
CREATE TABLE trial_params (
	param_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	param_name VARCHAR(512), 
	param_value FLOAT, 
	distribution_json TEXT, 
	PRIMARY KEY (param_id), 
	UNIQUE (trial_id, param_name), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_params" VALUES(1,1,'stages.mmi.optimizer.e',2.28985146047703747029e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.5, "high": 8.0, "log": true}}');
INSERT INTO "trial_params" VALUES(2,1,'stages.mmi.optimizer.tau',7.26048506593844535919e+01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1.0, "high": 400.0, "log": true}}');
INSERT INTO "trial_params" VALUES(3,2,'stages.mmi.optimizer.e',2.65931283872907808785e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.5, "high": 8.0, "log": true}}');
INSERT INTO "trial_params" VALUES(4,2,'stages.mmi.optimizer.tau',26.170904364444,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1.0, "high": 400.0, "log": true}}');
INSERT INTO "trial_params" VALUES(5,3,'stages.mmi.optimizer.e',1.61845718124830395545e+00,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.5, "high": 8.0, "log": true}}');
INSERT INTO "trial_params" VALUES(6,3,'stages.mmi.optimizer.tau',4.79352757754339506854e+01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 1.0, "high": 400.0, "log": true}}');
CREATE TABLE trial_system_attributes (
	trial_system_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_system_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_user_attributes (
	trial_user_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_user_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_values (
	trial_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	value FLOAT, 
	value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_value_id), 
	UNIQUE (trial_id, objective), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_values" VALUES(1,1,0,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_values" VALUES(2,2,0,1.07142857142857135239e+01,'FINITE');
INSERT INTO "trial_values" VALUES(3,3,0,1.07142857142857135239e+01,'FINITE');
CREATE TABLE trials (
	trial_id INTEGER NOT NULL, 
	number INTEGER, 
	study_id INTEGER, 
	state VARCHAR(8) NOT NULL, 
	datetime_start DATETIME, 
	datetime_complete DATETIME, 
	PRIMARY KEY (trial_id), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "trials" VALUES(1,0,1,'COMPLETE','2026-12-24 10:22:57.986455','2026-12-24 10:22:58.634771');
INSERT INTO "trials" VALUES(2,1,1,'COMPLETE','2026-12-24 10:22:58.670042','2026-12-24 10:22:59.173097');
INSERT INTO "trials" VALUES(3,2,1,'COMPLETE','2026-12-24 10:22:59.203290','2026-12-24 10:22:59.652176');
CREATE TABLE version_info (
	version_info_id INTEGER NOT NULL, 
	schema_version INTEGER, 
	library_version VARCHAR(256), 
	PRIMARY KEY (version_info_id), 
	CHECK (version_info_id=1)
);
INSERT INTO "version_info" VALUES(1,12,'5.1.0');
CREATE UNIQUE INDEX ix_studies_study_name ON studies (study_name);
CREATE INDEX ix_trials_study_id ON trials (study_id);
COMMIT;
