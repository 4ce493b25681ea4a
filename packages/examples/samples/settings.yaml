pollingRateSeconds: 2
greeting: Grüße from the café
features:
  darkMode: true
  maxUploads: 3
regions:
  - eu-west
  - us-east
