"""The plant as CasADi expressions: its dynamics, cost, constraints and scaling."""
