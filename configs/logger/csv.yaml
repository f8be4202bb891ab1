name: csv
group: null
