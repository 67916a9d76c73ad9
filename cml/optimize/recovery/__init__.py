"""What to do where a plain SQP step does not help. Each proposes a move, which the loop must accept."""
