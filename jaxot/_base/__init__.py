"""What every other folder uses: input checks, statuses and small numerical tools."""
