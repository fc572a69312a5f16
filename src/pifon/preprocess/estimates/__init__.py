"""What the methods need before they start: the noise, the typical medium and the acquired grid."""
