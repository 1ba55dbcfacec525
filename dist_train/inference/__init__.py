"""Using a trained model on loose files, outside any job."""
