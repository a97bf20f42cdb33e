import os

# Nothing leaves this machine, and idle threads give way to the other test process.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    RAY_USAGE_STATS_ENABLED="0",
    OMP_WAIT_POLICY="passive",
    MPLBACKEND="agg",
)
