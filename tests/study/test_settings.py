from setvalued_torch.study.settings import StudySettings


def test_the_default_size_shrinks_with_the_classes():
    assert [StudySettings().size_for(classes) for classes in (2, 10, 20, 25, 1000)] == [1, 2, 4, 5, 5]


def test_the_default_error_and_zoom_follow_the_accuracy_as_far_as_the_rows_can_show():
    cases = [(0.21, 50_000), (0.07, 10_000), (0.0065, 10_000), (0.0065, 1000), (0, 10_000), (0, 20)]
    assert [StudySettings().error_for(*case) for case in cases] == [0.05, 0.02, 0.002, 0.01, 0.001, 0.05]
    assert [StudySettings().zoom_for(*case) for case in cases[:3]] == [0.2, 0.08, 0.008]
    given = StudySettings(error=0.1, zoom=0.3)
    assert (given.error_for(0.0065, 10_000), given.zoom_for(0.0065, 10_000)) == (0.1, 0.3)
