"""What a learner is: its contract, its view of the problem and the policies it returns."""
