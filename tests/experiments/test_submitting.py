from dist_train.experiments import submitting


def test_a_uri_is_forwarded_unless_it_holds_a_secret(monkeypatch):
    warnings = []
    monkeypatch.setattr(submitting.log, "warning", lambda text, name: warnings.append(text % name))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://127.0.0.1:5000")
    monkeypatch.setenv("OPTUNA_STORAGE", "postgresql://me:open/sesame@127.0.0.1/optuna")
    assert submitting.forwarded_variables() == {"MLFLOW_TRACKING_URI": "http://127.0.0.1:5000"}
    (warning,) = warnings
    assert (warning.split()[0], "sesame" in warning) == ("OPTUNA_STORAGE", False)
