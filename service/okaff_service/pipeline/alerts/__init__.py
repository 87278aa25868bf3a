"""Which of the detector's alarms are published, and in what words."""
