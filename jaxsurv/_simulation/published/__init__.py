"""The papers' simulation studies, run again beside their published figures."""
