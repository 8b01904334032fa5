"""What a person types or looks at: the command line, reports and the operator page. Internal."""
