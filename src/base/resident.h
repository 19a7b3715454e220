#ifndef SF_BASE_RESIDENT_H
#define SF_BASE_RESIDENT_H

/*
 * Keeps the module that holds the library in memory after dlclose(), since signal handlers, thread
 * destructors and late threads point into it. Only a plug-in with the static library needs this.
 */
void sf_stay_resident(void);

#endif
