// What a kernel gets from its caller: dense algebra, threads, and a way to be stopped.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <future>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "kernels/common/blas.hpp"

namespace spm {

class Context {
  public:
    // `poll(done)` runs on the constructing thread a few times a second, and throws to stop.
    Context(const BlasTable& table, int threads, std::function<void(Index)> poll)
        : blas(table), threads(std::max(threads, 1)), poll_(std::move(poll)) {}

    const Blas blas;
    const int threads;

    // Call from any thread, at least once a second; `steps` counts towards the progress shown.
    void checkpoint(Index steps = 0) {
        if (steps) done_ += steps;
        if (stopping_) throw Stopped();
        if (std::this_thread::get_id() != owner_ || Clock::now() < next_poll_) return;
        next_poll_ = Clock::now() + kPollInterval;
        poll_(done_);
    }

    Index done() const { return done_; }

    // Runs task(i, worker) for i < count, with worker < threads, and rethrows the first failure.
    // Which worker gets a task varies: key random streams and partial sums on i alone.
    // Starting a thread costs about 50 microseconds. Calls do not nest.
    template <class Task>
    void parallel_for(Index count, Task&& task) {
        std::atomic<Index> next{0};
        std::exception_ptr failure;
        std::mutex failure_lock;
        auto guarded = [&](auto&& work) {
            try {
                work();
            } catch (...) {
                std::lock_guard<std::mutex> hold(failure_lock);
                if (!failure) failure = std::current_exception();
                stopping_ = true;
            }
        };
        auto drain = [&](int worker) {
            guarded([&] {
                for (Index i = next++; i < count; i = next++) {
                    checkpoint();
                    task(i, worker);
                }
            });
        };
        std::vector<std::future<void>> workers;
        for (int worker = 1; worker < std::min<Index>(threads, count); ++worker) {
            workers.push_back(std::async(std::launch::async, drain, worker));
        }
        drain(0);
        for (auto& worker : workers) {
            while (worker.wait_for(kPollInterval) != std::future_status::ready) {
                guarded([&] { checkpoint(); });
            }
        }
        if (failure) std::rethrow_exception(failure);
    }

    // Runs task(begin, end, worker) over [0, count) in pieces of `grain`.
    template <class Task>
    void parallel_ranges(Index count, Index grain, Task&& task) {
        parallel_for((count + grain - 1) / grain, [&](Index piece, int worker) {
            task(piece * grain, std::min(count, (piece + 1) * grain), worker);
        });
    }

  private:
    using Clock = std::chrono::steady_clock;
    struct Stopped {};
    static constexpr std::chrono::milliseconds kPollInterval{100};

    std::function<void(Index)> poll_;
    const std::thread::id owner_ = std::this_thread::get_id();
    Clock::time_point next_poll_ = Clock::now() + kPollInterval;
    std::atomic<Index> done_{0};
    std::atomic<bool> stopping_{false};
};

}  // namespace spm
