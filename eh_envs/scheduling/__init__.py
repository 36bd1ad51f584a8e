"""An access point that schedules nodes whose batteries it cannot see."""
