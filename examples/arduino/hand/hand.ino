// Prints a gesture decoder's commands on an Arduino Nano 33 BLE, a Cortex-M4F at 64 MHz. NOT TRIED ON A BOARD.
//
// Put the decoder.h and decoder.c of `myofuse export --format c` beside this file. Train on samples from the same
// electrodes and converter, so that their unit is the same.
#include <mbed.h>

#include "decoder.h"

static_assert(DECODER_CHANNELS <= 8, "The board has the analogue inputs A0 to A7.");
static_assert(1000 % int(DECODER_RATE_HZ) == 0, "The sampler counts whole milliseconds.");

struct Sample {
  float values[DECODER_CHANNELS];
};

static decoder_state state;
// A decision takes longer than a sample lasts, so another thread keeps sampling meanwhile.
static rtos::Thread sampler(osPriorityRealtime);
static mbed::CircularBuffer<Sample, 4 * DECODER_STRIDE> waiting;

static void sampleForEver() {
  const auto period = std::chrono::milliseconds(1000 / int(DECODER_RATE_HZ));
  bool lost = false;
  for (auto next = rtos::Kernel::Clock::now();; next += period) {
    rtos::ThisThread::sleep_until(next);
    Sample sample;
    for (int i = 0; i < DECODER_CHANNELS; i++) sample.values[i] = analogRead(A0 + i);
    if (lost) sample.values[0] = NAN;  // so that the decoder knows of the gap before this one
    lost = waiting.full();
    if (!lost) waiting.push(sample);
  }
}

void setup() {
  Serial.begin(115200);
  analogReadResolution(12);
  decoder_init(&state);
  sampler.start(sampleForEver);
}

void loop() {
  Sample sample;
  decoder_row row;
  if (!waiting.pop(sample) || !decoder_push(&state, sample.values, &row)) return;
  if (!row.valid || row.command == DECODER_REJECTED) {
    Serial.println("stop");
    return;
  }
  Serial.print(decoder_command_names[row.command]);
  Serial.print(' ');
  Serial.println(row.strength);
}
