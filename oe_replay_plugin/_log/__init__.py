"""What a run reports: the journal in memory, the live log on disk, and their warnings."""
