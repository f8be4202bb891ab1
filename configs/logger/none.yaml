name: none
group: null
