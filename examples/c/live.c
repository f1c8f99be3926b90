/* Replays a recorded scan in real time, as a scanner's software would take it.
 *
 *   live MODEL.onnx COUNTS.raw VOLUME.raw [FRAMES_PER_SECOND [SCANS]]
 *
 * COUNTS.raw holds 16-bit frames [rows][cells]: a dark, a flat, and then each view.
 * VOLUME.raw gets the last scan's float32 [slices][size][size].
 * One thread plays the detector, while the main one previews, and then solves. */
#define _POSIX_C_SOURCE 200809L
#include <ihqsp.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#if defined(_WIN32)
#include <windows.h>
#define THREAD_RESULT DWORD WINAPI
typedef HANDLE thread_handle;
#define START_THREAD(thread, run, argument) (*(thread) = CreateThread(0, 0, run, argument, 0, 0))
#define JOIN_THREAD(thread) (WaitForSingleObject(thread, INFINITE), CloseHandle(thread))
static void sleep_s(double seconds) { Sleep((DWORD)(1e3 * seconds)); }
static double now_s(void) { return 1e-3 * (double)GetTickCount64(); }
#else
#include <pthread.h>
#define THREAD_RESULT void*
typedef pthread_t thread_handle;
#define START_THREAD(thread, run, argument) (pthread_create(thread, NULL, run, argument) == 0)
#define JOIN_THREAD(thread) pthread_join(thread, NULL)
static void sleep_s(double seconds) {
  const struct timespec time = {(time_t)seconds, (long)(1e9 * (seconds - (double)(time_t)seconds))};
  nanosleep(&time, NULL);
}
static double now_s(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}
#endif

static void require(int holds, const char* problem) {
  if (holds) return;
  fprintf(stderr, "live: %s\n", problem);
  exit(1);
}

static void check(ihqsp_status status) { require(status == IHQSP_OK, ihqsp_last_error()); }

typedef struct detector {
  ihqsp_reconstructor* reconstructor;
  ihqsp_scan* scan;
  ihqsp_scan_plan plan;
  const uint16_t* views;
  double period_s, last_frame_s;
  atomic_int is_done;
} detector;

static THREAD_RESULT take_frames(void* argument) {
  detector* own = argument;
  const size_t pixels = own->plan.frame_pixels;
  const double start_s = now_s();
  for (size_t view = 0; view < own->plan.views; ++view) {
    const double due_s = start_s + own->period_s * (double)view, wait_s = due_s - now_s();
    if (wait_s > 0) sleep_s(wait_s);
    own->last_frame_s = due_s;
    /* A real scanner passes the address of its encoder's angle in place of NULL. */
    check(ihqsp_scan_add_view(own->scan, view, NULL, own->views + view * pixels, IHQSP_UINT16,
                              pixels));
    printf("frame %.6f\n", now_s() - due_s);
  }
  own->is_done = 1;
  ihqsp_cancel(own->reconstructor); /* the volume need not wait for a preview */
  return 0;
}

static void take_scan(detector* own, const uint16_t* counts, float* preview, float* volume) {
  const ihqsp_scan_plan plan = own->plan;
  check(ihqsp_scan_begin(own->reconstructor, NULL, &own->scan));
  check(ihqsp_scan_set_dark(own->scan, counts, IHQSP_UINT16, plan.frame_pixels));
  check(
      ihqsp_scan_set_flat(own->scan, counts + plan.frame_pixels, IHQSP_UINT16, plan.frame_pixels));
  own->views = counts + 2 * plan.frame_pixels;
  own->is_done = 0;
  thread_handle thread;
  require(START_THREAD(&thread, take_frames, own) != 0, "cannot start a thread");
  for (double shown_s = now_s(); !own->is_done;) {
    if (now_s() < shown_s + 0.2) {
      sleep_s(0.002);
      continue;
    }
    const size_t voxels = plan.preview_slices * plan.preview_size * plan.preview_size;
    const ihqsp_status status = ihqsp_scan_preview(own->scan, preview, voxels);
    if (status == IHQSP_CANCELLED) break;
    check(status); /* here a program would draw three cuts through `preview` */
    printf("preview %.6f\n", now_s() - shown_s);
    shown_s = now_s();
  }
  JOIN_THREAD(thread);
  ihqsp_scan_report report;
  check(ihqsp_scan_finish(own->scan, volume, plan.slices * plan.image_size * plan.image_size,
                          &report));
  printf("volume %.6f from %zu views, with a residual of %.2f%%\n", now_s() - own->last_frame_s,
         report.used_views, 100 * report.residual);
  ihqsp_scan_end(own->scan);
}

int main(int count, char** arguments) {
  const double rate = count > 4 ? atof(arguments[4]) : 30;
  const int scans = count > 5 ? atoi(arguments[5]) : 1;
  require(count >= 4 && count <= 6 && rate > 0 && scans > 0,
          "usage: live MODEL.onnx COUNTS.raw VOLUME.raw [FRAMES_PER_SECOND [SCANS]]");
  detector own = {.period_s = 1 / rate};
  check(ihqsp_open(arguments[1], NULL, &own.reconstructor));
  check(ihqsp_get_scan_plan(own.reconstructor, NULL, &own.plan));
  const ihqsp_scan_plan plan = own.plan;
  printf("plan %zu bytes; times are in seconds\n", plan.memory_bytes);

  const size_t pixels = (plan.views + 2) * plan.frame_pixels;
  const size_t voxels = plan.slices * plan.image_size * plan.image_size;
  uint16_t* counts = malloc(pixels * sizeof *counts);
  float* preview =
      malloc(plan.preview_slices * plan.preview_size * plan.preview_size * sizeof(float));
  float* volume = malloc(voxels * sizeof *volume);
  require(counts && preview && volume, "out of memory");
  FILE* file = fopen(arguments[2], "rb");
  require(file && fread(counts, sizeof *counts, pixels, file) == pixels && fgetc(file) == EOF,
          "the input does not hold a dark, a flat and the views of this scanner");
  fclose(file);

  for (int scan = 0; scan < scans; ++scan) take_scan(&own, counts, preview, volume);

  file = fopen(arguments[3], "wbx");
  require(file && fwrite(volume, sizeof *volume, voxels, file) == voxels && fclose(file) == 0,
          "cannot write the volume; name a file that does not exist yet");
  free(counts);
  free(preview);
  free(volume);
  ihqsp_close(own.reconstructor);
  return 0;
}
