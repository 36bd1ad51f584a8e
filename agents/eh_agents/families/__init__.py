"""What each family adds to training and to reports. All of it is optional."""
