/*
 * A scene makes some objects, has a few actors use them, and checks the totals. Scenes are short,
 * because a lost wake shows only when no later activity makes up for it. The lead of any may be
 * cancelled at any moment, and so may all its tasks at once.
 */
#ifndef TESTS_STRESS_SCENES_SCENES_H
#define TESTS_STRESS_SCENES_SCENES_H

#include "stress/cast.h"

role_fn channel_scene;
role_fn mutex_scene, rwlock_scene, semaphore_scene, condition_scene, once_scene;
role_fn cancel_scene, burst_scene, hand_over_scene, group_scene;
role_fn stream_scene, closing_scene, server_scene, file_scene;
role_fn pool_scene;

role_fn play_any_scene;

/* Call it before the first round. */
void prepare_files(void);

#endif
