"""Pictures for people to look at: reports, previews, contact sheets and notebooks."""
