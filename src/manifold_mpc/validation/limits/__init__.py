"""The worst value that each constraint reaches, at the samples and between them."""
