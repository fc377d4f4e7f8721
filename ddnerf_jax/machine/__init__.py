"""The devices, the hosts and the process that a job runs on."""
