"""The penalised EM, which finds the MAP."""
