"""The solved-field method: the properties are fitted so that their own field matches the scan."""
