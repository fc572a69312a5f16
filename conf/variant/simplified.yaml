name: simplified
