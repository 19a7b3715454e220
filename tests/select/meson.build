check_tests += {'select-select': {'sources': files('select.c')}}
