# The dynamic config of the Temporal in compose.yaml.

# Otherwise the server reports its version to its makers, to look for updates.
frontend.enableServerVersionCheck:
  - value: false
