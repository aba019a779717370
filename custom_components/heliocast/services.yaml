get_forecast:
  fields:
    config_entry:
      selector:
        config_entry:
          integration: heliocast
    resolution:
      example: 15min
      selector:
        select:
          custom_value: true
          options: [5min, 15min, 30min, 1h]
