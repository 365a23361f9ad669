"""The paper's evaluation. The baselines here serve comparisons only, never a study."""
