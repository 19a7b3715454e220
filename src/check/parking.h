/* Why sfiber-hooks did not park a task that is blocked. */
#ifndef SF_CHECK_PARKING_H
#define SF_CHECK_PARKING_H

#include "base/text.h"
#include "check/sample.h"

/* Adds a clause to a stall's line, if the hooks are linked and there is a reason to give. */
void sf_add_reasons_not_to_park(struct sf_text *text, const struct sf_sample *sample);

#endif
