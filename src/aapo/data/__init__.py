"""From whatever users have to problems, and from problems to prompt tokens."""
