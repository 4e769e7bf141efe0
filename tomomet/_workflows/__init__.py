"""What the commands do, from a campaign file to the finished exports."""
